import { setTimeout } from 'node:timers/promises';
import { abortable, isError, throwIfAborted } from '../../common/errors.js';
import { expectInteger } from '../../common/expect.js';

/** The options for retrying a failed transfer. */
export interface RetryOptions {
  /** How often a transfer is tried in all. Default: 5. */
  attempts?: number;
  /** Milliseconds before the second attempt. The delay doubles each time. Default: 500. */
  retryDelay?: number;
}

const MAX_BACKOFF_MS = 30_000;
/** A server that asks for a longer wait is better reported than waited for. */
export const MAX_RETRY_AFTER_S = 300;
const final = new WeakSet<object>();

/** Marks an error as one that another attempt would not cure, and returns it. */
export function doNotRetry<T>(error: T): T {
  if (typeof error === 'object' && error !== null) final.add(error);
  return error;
}

/** Whether an error, or its cause, has been marked by `doNotRetry`. */
export function isDoNotRetry(error: unknown): boolean {
  const chain = new Set([error]);
  for (const each of chain) {
    if (final.has(each as object)) return true;
    if (isError(each)) chain.add(each.cause);
  }
  return false;
}

export function resolveRetry({ attempts = 5, retryDelay = 500 }: RetryOptions): Required<RetryOptions> {
  return {
    attempts: expectInteger('options.attempts', attempts, 1000, 1),
    retryDelay: expectInteger('options.retryDelay', retryDelay, MAX_BACKOFF_MS),
  };
}

/** Waits after the failure of attempt number `attempt`, or throws it if there is to be no other. */
export async function backOff(error: unknown, attempt: number, policy: Required<RetryOptions>, signal?: AbortSignal) {
  throwIfAborted(signal);
  const asked = Number((error as { retryAfter?: unknown } | undefined)?.retryAfter) || 0;
  if (isDoNotRetry(error) || attempt >= policy.attempts || asked > MAX_RETRY_AFTER_S) throw doNotRetry(error);
  // Spread out, so that those who failed together do not come back together.
  const backoff = Math.min(policy.retryDelay * 2 ** (attempt - 1), MAX_BACKOFF_MS) * (1 + Math.random() / 4);
  const timer = new AbortController();
  const waiting = setTimeout(Math.max(backoff, 1000 * asked), undefined, { signal: timer.signal });
  await abortable(waiting, signal).finally(() => timer.abort());
}

/** What this throws is marked, so that retries do not multiply when they are nested. */
export async function retrying<T>(body: () => Promise<T>, policy: Required<RetryOptions>, signal?: AbortSignal) {
  for (let attempt = 1; ; attempt++) {
    try {
      return await body();
    } catch (error) {
      await backOff(error, attempt, policy, signal);
    }
  }
}
