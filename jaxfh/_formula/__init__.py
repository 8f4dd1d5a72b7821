"""The mathematics, in plain array code that reads beside the paper and docs/method.md."""
