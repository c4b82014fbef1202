"""The numbers of a network: its arrays and tables, and their values at nodes and on edges."""
