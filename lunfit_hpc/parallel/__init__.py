"""The task farm, its pools of workers and its journal. It knows no astronomy."""
