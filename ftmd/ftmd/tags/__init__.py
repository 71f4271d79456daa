"""Tags on a server: from uploads to the engine's reports, and from its fixes to the API."""
