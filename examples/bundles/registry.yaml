# run.sh sets the address and the folder through the environment.
version: 0.1
log: {level: error, accesslog: {disabled: true}}
storage:
  filesystem: {}
