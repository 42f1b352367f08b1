"""The measures by which a stage decides to stop. They steer it, and never give a status."""
