"""The test for MNAR on a follow-up, and its sensitivity to contacts who did not answer."""
