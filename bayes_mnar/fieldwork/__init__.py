"""The follow-up plan, and the record of the fieldwork.

`draw_contacts` draws a `Plan` (`plan`), whose waves and answers form an append-only log (`log`).
`recording` adds tables of answers to that log, and makes the `FollowUp` (`follow_up`) that every
analysis takes. `external` makes one for a follow-up that was done without a plan.
"""
