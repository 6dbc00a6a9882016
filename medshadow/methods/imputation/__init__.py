"""Multiple imputation, of ignorable gaps or, as a comparator, of all."""
