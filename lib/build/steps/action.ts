import type { Draft } from './draft.js';

/** A step that changes files, ready to be looked up in the cache or carried out. */
export interface Action extends Partial<AsyncDisposable> {
  /** For the image's history. */
  description: string;
  /** Its layer is the same whatever lies beneath. */
  standalone?: boolean;
  /** A cache key that is cheap to find, such as its sources' layer IDs. Undefined if only their content can tell. */
  identity(): Promise<string | undefined>;
  /** A cache key from its arguments and its files' content. After `perform`, it covers what was really read. */
  fingerprint?(): Promise<string | undefined>;
  /** Gives the paths that it wrote, if it is a `COPY --from`. */
  perform(draft: Draft): Promise<string[] | undefined>;
}

/** How the history shows a step that ran no command. */
export const nop = (text: string): string => `/bin/sh -c #(nop) ${text}`;
