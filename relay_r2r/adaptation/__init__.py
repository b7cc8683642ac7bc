"""Run-to-run adaptation laws behind one ask/tell interface."""
