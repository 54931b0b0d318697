"""From points to science: certify, connect, export, plot."""
