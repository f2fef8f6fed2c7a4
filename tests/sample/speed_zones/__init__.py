"""A sample API. Vehicles in a zone get its speed limit, and its owner hears of them."""
