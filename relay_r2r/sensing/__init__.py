"""From sensor traces to a cost."""
