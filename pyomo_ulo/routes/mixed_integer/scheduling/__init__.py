"""Schedules and packings: found in a program's rows, and handed to CP-SAT or helped in HiGHS."""
