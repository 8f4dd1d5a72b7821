"""The rational interpolant, its derivatives and its gradients."""
