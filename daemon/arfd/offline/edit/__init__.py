"""`arfd edit`: correcting what stored files say of their recordings."""
