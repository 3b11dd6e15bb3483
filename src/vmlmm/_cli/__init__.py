"""The vmlmm command."""
