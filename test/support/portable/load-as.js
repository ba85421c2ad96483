// Node's own modules look at the platform as they load, and must see the real one.
import 'node:fs/promises';
import { createRequire } from 'node:module';
import 'node:os';

/** Loads the library as if on that system. Call it before anything else has loaded it. */
export function loadAs(platform) {
  const real = Object.getOwnPropertyDescriptor(process, 'platform');
  Object.defineProperty(process, 'platform', { value: platform });
  createRequire(import.meta.url)('overmount/archive');
  Object.defineProperty(process, 'platform', real);
}
