# GitLab audit relay. `relay check` validates this file; a running relay reloads it when it changes.
# ${NAME}, ${NAME:-default} and ${file:PATH} are filled in. Relative paths start at this file.
# For completion in an editor, see `relay schema --help`.

listen: 127.0.0.1:8080        # GitLab posts to /logs here; 0.0.0.0:8080 takes other machines too
# tls: {cert: tls.crt, key: tls.key}

admin:                        # the console, its API and /metrics
  listen: 127.0.0.1:9464
  token: ${file:admin.token}
  # read_token: ${file:read.token}   # a second token, which can change nothing

data_dir: ./relay-data        # the spool, and the embedded server's data
# redis:
#   url: redis://localhost:6379/0   # in place of the embedded server

sources:                      # one for each GitLab instance or top-level group
  gitlab:
    tokens:
      - ${file:gitlab.token}

destinations:
  screen:
    type: stdout
  archive:
    type: file
    path: ${RELAY_DATA_DIR:-.}/audit.ndjson   # beside this file; in a container, on its volume
  vault:                      # tamper-evident. Check it with: relay verify vault --key seal.key.pub
    type: archive             # or, from any folder and in a container: relay verify --destination vault
    path: ${RELAY_DATA_DIR:-.}/vault
    seal: {key: seal.key, every: 1m}          # an event is sealed within about this time
  # siem:
  #   type: http
  #   url: https://siem.example.com/ingest
  #   headers:
  #     Authorization: Bearer ${SIEM_TOKEN}
  #   summarize: {every: 1h}    # the first Git read of each person and project, then a count
  #   redact:
  #     people: mask            # names, usernames, e-mail and IP addresses

routes:                       # every route is tried; an event goes once to each destination named
  - name: everything
    to: [screen, archive, vault]
  # - name: severe
  #   match:
  #     relay.severity: [high, critical]
  #   unless:
  #     relay_test: true      # the samples of `relay send`
  #   to: [siem]
  # - name: pushes-by-people
  #   match:
  #     event_type: repository_git_operation
  #     details.custom_message.action: git-receive-pack
  #   unless:
  #     details.author_class: [DeployKey, DeployToken]
  #   to: [siem]

# tests:                      # run by `relay check`
#   - name: a fetch does not go to the SIEM
#     event: {event_type: repository_git_operation}
#     to: [screen, archive, vault]
