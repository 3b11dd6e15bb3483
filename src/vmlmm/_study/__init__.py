"""From a table and its sample sheet to `Data`: roles of columns, preparation, design and covariates."""
