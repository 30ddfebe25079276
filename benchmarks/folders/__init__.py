"""Folders of many files, beside rsync."""
