"""The first-order methods that Filippozzi (2023) compares."""
