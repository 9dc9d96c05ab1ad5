# The thesis's example 1: the M/M/1 processor-sharing queue. With eta 1 its stationary population
# is exact.
version: 1
queues:
  - {name: server, servers: 1, eta: 1}
classes:
  - {name: request, queue: server, demand: {mean: 1}, arrivalRate: 0.7}
