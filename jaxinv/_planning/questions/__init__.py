"""A manager's questions: what service would take, and what the plan saves on today."""
