"""What happens after each epoch: the evidence, the rules, and carrying them out."""
