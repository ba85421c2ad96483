import type { Draft } from './draft.js';

/** A step that changes files, ready to be looked up in the cache or carried out. */
export interface Action extends Partial<AsyncDisposable> {
  /** For the image's history. */
  description: string;
  /** Its layer is the same whatever lies beneath. */
  standalone?: boolean;
  /** Cheap to know, and equal only where the result would be. Undefined if only the content can tell. */
  identity(): Promise<string | undefined>;
  /** A digest of its arguments and its files. Once its layer is sealed, of what it did read: someone may be editing. */
  fingerprint?(): Promise<string | undefined>;
  /** Gives the paths that it wrote, if it is a `COPY --from`. */
  perform(draft: Draft): Promise<string[] | undefined>;
}

/** How the history shows a step that ran no command. */
export const nop = (text: string): string => `/bin/sh -c #(nop) ${text}`;
