-- nestjs-amqp-broker, database format 1
CREATE TABLE IF NOT EXISTS "amqp_outbox" (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  created_at bigint NOT NULL,
  retry_at bigint NOT NULL DEFAULT 0,
  attempts integer NOT NULL DEFAULT 0,
  key_hash bigint,
  size integer NOT NULL,
  head bytea NOT NULL,
  body bytea NOT NULL,
  error bytea
);
CREATE INDEX IF NOT EXISTS "amqp_outbox_due" ON "amqp_outbox" (retry_at, id);
CREATE INDEX IF NOT EXISTS "amqp_outbox_held" ON "amqp_outbox" (key_hash) WHERE retry_at > 0;
CREATE TABLE IF NOT EXISTS "amqp_inbox" (
  id bytea PRIMARY KEY,
  claim bigint NOT NULL,
  expires_at bigint NOT NULL
);
CREATE INDEX IF NOT EXISTS "amqp_inbox_expiry" ON "amqp_inbox" (expires_at);
CREATE TABLE IF NOT EXISTS "amqp_outbox_format" (
  version integer PRIMARY KEY
);
INSERT INTO "amqp_outbox_format" (version) SELECT 1 FROM (SELECT 1) AS one WHERE NOT EXISTS (SELECT 1 FROM "amqp_outbox_format");
