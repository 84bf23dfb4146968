"""Tables, plots, the report and stored files. Each is a function of a result, and adds no inference of its own."""
