-- nestjs-amqp-broker, database format 1
CREATE TABLE IF NOT EXISTS `amqp_outbox` (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  created_at bigint NOT NULL,
  retry_at bigint NOT NULL DEFAULT 0,
  attempts integer NOT NULL DEFAULT 0,
  key_hash bigint,
  size integer NOT NULL,
  head mediumblob NOT NULL,
  body longblob NOT NULL,
  error blob,
  INDEX due (retry_at, id),
  INDEX held (key_hash, retry_at)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS `amqp_outbox_keys` (
  slot integer PRIMARY KEY,
  stamp bigint NOT NULL
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS `amqp_inbox` (
  id binary(32) PRIMARY KEY,
  claim bigint NOT NULL,
  expires_at bigint NOT NULL,
  INDEX expiry (expires_at)
) ENGINE = InnoDB;
CREATE TABLE IF NOT EXISTS `amqp_outbox_format` (
  version integer PRIMARY KEY
) ENGINE = InnoDB;
INSERT INTO `amqp_outbox_format` (version) SELECT 1 FROM (SELECT 1) AS one WHERE NOT EXISTS (SELECT 1 FROM `amqp_outbox_format`);
