"""What a surrogate gives: moments, sensitivity indices, quantiles and intervals."""
