"""What XLA makes of dgpe's programs for GPUs. It compiles them without one, and nothing here runs on one."""
