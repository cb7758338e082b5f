"""The detection statistic, its distribution in noise, and the engines that find each box's loudest template."""
