"""From readings at stations to values at any place."""
