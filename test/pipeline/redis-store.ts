import type { RedisClientType } from '@redis/client';
import type { DeduplicationStore } from 'nestjs-amqp-broker';

export function redisStore(redis: RedisClientType): DeduplicationStore {
  return {
    has: async (key) => (await redis.exists(`handled:${key}`)) === 1,
    add: (key, ttl) => redis.set(`handled:${key}`, '1', { expiration: { type: 'PX', value: ttl } }),
  };
}
