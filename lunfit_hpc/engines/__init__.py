"""Ways to integrate and sample a posterior. They know no astronomy."""
