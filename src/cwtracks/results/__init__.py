"""What the finished bands say together: the candidates and the depths."""
