"""The filters, one file each. `base.Method` is what they have in common."""
