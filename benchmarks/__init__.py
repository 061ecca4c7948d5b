"""Speed and scale, each beside a plain baseline. All data here is synthetic."""
