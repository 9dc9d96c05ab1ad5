# The thesis's two-tier application (section 3.5): two frontends and four backends, used by fifty
# clients and by occasional visitors. A request goes to a frontend, a backend, and a frontend again.
# As there, each mean and variation of table 3.1 is scaled by a random factor from 0.8 to 1.2, and
# each eta is fitted to a simulation.
version: 1
queues:
  - {name: clients}
  - {name: f1, servers: 8, eta: 3.33}
  - {name: f2, servers: 8, eta: 3.26}
  - {name: b1, servers: 4, eta: 2.15}
  - {name: b2, servers: 4, eta: 2.06}
  - {name: b3, servers: 4, eta: 2.27}
  - {name: b4, servers: 4, eta: 2.04}
classes:
  - name: think
    queue: clients
    demand: {mean: 25}
    clients: 50
    next: {f1-client-in: 0.5, f2-client-in: 0.5}
  - name: f1-client-in
    queue: f1
    demand: {mean: 6.83, scv: 5.69}
    next: {b1-client: 0.25, b2-client: 0.25, b3-client: 0.25, b4-client: 0.25}
  - name: f2-client-in
    queue: f2
    demand: {mean: 8.84, scv: 4.51}
    next: {b1-client: 0.25, b2-client: 0.25, b3-client: 0.25, b4-client: 0.25}
  - name: b1-client
    queue: b1
    demand: {mean: 16.0, scv: 9.8}
    next: {f1-client-out: 0.5, f2-client-out: 0.5}
  - name: b2-client
    queue: b2
    demand: {mean: 17.0, scv: 11.2}
    next: {f1-client-out: 0.5, f2-client-out: 0.5}
  - name: b3-client
    queue: b3
    demand: {mean: 13.4, scv: 8.11}
    next: {f1-client-out: 0.5, f2-client-out: 0.5}
  - name: b4-client
    queue: b4
    demand: {mean: 18.1, scv: 9.73}
    next: {f1-client-out: 0.5, f2-client-out: 0.5}
  - name: f1-client-out
    queue: f1
    demand: {mean: 8.84, scv: 0.4}
    next: {think: 1}
  - name: f2-client-out
    queue: f2
    demand: {mean: 7.83, scv: 0.544}
    next: {think: 1}
  - name: f1-visitor-in
    queue: f1
    demand: {mean: 7.13, scv: 5.89}
    arrivalRate: 0.05
    next: {b1-visitor: 0.25, b2-visitor: 0.25, b3-visitor: 0.25, b4-visitor: 0.25}
  - name: f2-visitor-in
    queue: f2
    demand: {mean: 9.28, scv: 4.06}
    arrivalRate: 0.05
    next: {b1-visitor: 0.25, b2-visitor: 0.25, b3-visitor: 0.25, b4-visitor: 0.25}
  - name: b1-visitor
    queue: b1
    demand: {mean: 13.0, scv: 10.2}
    next: {f1-visitor-out: 0.5, f2-visitor-out: 0.5}
  - name: b2-visitor
    queue: b2
    demand: {mean: 18.8, scv: 9.52}
    next: {f1-visitor-out: 0.5, f2-visitor-out: 0.5}
  - name: b3-visitor
    queue: b3
    demand: {mean: 14.2, scv: 9.69}
    next: {f1-visitor-out: 0.5, f2-visitor-out: 0.5}
  - name: b4-visitor
    queue: b4
    demand: {mean: 13.0, scv: 8.89}
    next: {f1-visitor-out: 0.5, f2-visitor-out: 0.5}
  - name: f1-visitor-out
    queue: f1
    demand: {mean: 7.8, scv: 0.499}
  - name: f2-visitor-out
    queue: f2
    demand: {mean: 7.15, scv: 0.446}
responses:
  - name: client
    classes: [f1-client-in, f2-client-in, b1-client, b2-client, b3-client, b4-client,
      f1-client-out, f2-client-out]
  - name: visitor
    classes: [f1-visitor-in, f2-visitor-in, b1-visitor, b2-visitor, b3-visitor, b4-visitor,
      f1-visitor-out, f2-visitor-out]
