# The thesis's example 2: fifty clients go round a delay and two shared queues. The first rate is
# 0.2, at which the thesis fitted these values of eta; the phases are those of its (3.1).
version: 1
queues:
  - {name: q1}
  - {name: q2, servers: 4, eta: 2.24}
  - {name: q3, servers: 8, eta: 3.5}
classes:
  - name: think
    queue: q1
    demand: {mean: 5}
    clients: 50
    next: {steady: 1}
  - name: steady
    queue: q2
    demand: {coxian: [{rate: 4, onward: 1}, {rate: 4}]}
    next: {variable: 1}
  - name: variable
    queue: q3
    demand: {coxian: [{rate: 2, onward: 0.05}, {rate: 0.1}]}
    next: {think: 1}
responses:
  - {name: round-trip, classes: [steady, variable]}
