# For each action, the views of which one must hold.
read:
  - hr.role: {in: [manager, engineer]}
delete:
  - hr.role: {eq: manager}
