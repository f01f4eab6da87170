"""The method of Li and Ling, with nothing added."""
