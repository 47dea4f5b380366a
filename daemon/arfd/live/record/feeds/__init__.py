"""What a recorder reads from the other processes: events, played sounds and sync pairs."""
