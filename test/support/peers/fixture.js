import { onTestFinished } from 'vitest';
import { tempDir } from '../system.js';
import { openPeers } from './session.js';

/** A session that ends with the test, and its daemons with it. */
export async function testPeers(options) {
  const peers = await openPeers(tempDir(), options);
  onTestFinished(peers.close);
  return peers;
}
