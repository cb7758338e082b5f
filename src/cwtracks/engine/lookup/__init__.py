"""The engines that look up every SFT for every template of a random bank."""
