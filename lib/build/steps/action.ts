import type { Workspace } from './workspace.js';

/** A step that changes files, ready to be looked up in the cache or carried out. */
export interface Action {
  /** For the image's history. */
  description: string;
  /** Cheap to know, and equal only where the result would be. Undefined if only the content can tell. */
  identity: string | undefined;
  /** A digest of what it would read now, with its arguments. */
  fingerprint?(): Promise<string>;
  /** With `cached`, it must tell the fingerprint of what it did read: someone may be editing the context. */
  perform(workspace: Workspace, cached: boolean): Promise<Outcome>;
}

export interface Outcome {
  /** What a `COPY --from` wrote. */
  paths?: string[] | undefined;
  fingerprint?: string | undefined;
}

/** How the history shows a step that ran no command. */
export const nop = (text: string): string => `/bin/sh -c #(nop) ${text}`;
