"""From readings back to their causes: `fit` and `locate`."""
