import { cacheKeyOf, transpile } from '../../../scripts/transpile.js';

export default {
  getCacheKey: (source, fileName, { instrument }) => `${cacheKeyOf(fileName, source)}${Number(instrument)}`,
  process: (source, fileName) => ({ code: transpile(fileName, source) }),
};
