// What carries one request to one origin: a direct connection, or a proxy.
import type { SecureContext } from 'node:tls';
import type { Chunks } from '../../../common/source.js';

export interface Outgoing {
  method: string;
  url: URL;
  headers: Record<string, string>;
  body: Buffer | Chunks | undefined;
  /** Further milliseconds to wait for the answer. */
  patience: number;
  signal: AbortSignal | undefined;
}

export interface Incoming {
  status: number;
  headers: Record<string, string | string[] | undefined>;
  /** To be read once. */
  body: Chunks;
  close(): void;
}

export interface ChannelSettings {
  secureContext: SecureContext | undefined;
  rejectUnauthorized: boolean;
  /** Milliseconds of silence. What runs into it fails with a code that ends in `_TIMEOUT`. */
  timeout: number;
}

export interface Channel {
  request(outgoing: Outgoing): Promise<Incoming>;
  close(): unknown;
}

export const timedOut = (code: 'CONNECT_TIMEOUT' | 'STALL_TIMEOUT'): Error => Object.assign(new Error(code), { code });
