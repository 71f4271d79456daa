"""What this host can do with its radios: `facts` gathers, `verdicts` and `advice` judge."""
