# Generated hardware configurations import this; the lab has no firmware to turn on.
{ }
