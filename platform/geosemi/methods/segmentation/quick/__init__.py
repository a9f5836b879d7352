"""A head that is fitted in a blink, to lead the labelling and to check the labels."""
