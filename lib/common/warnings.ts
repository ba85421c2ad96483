/** Where a call's warnings go. */
export interface WarningOptions {
  /**
   * Called with each warning. Without it, a warning that needs attention, such as an unknown option, goes to the
   * repository's `onWarning` or to `process.emitWarning`, and remarks on an archive or a registry are dropped.
   */
  onWarning?: ((message: string) => void) | undefined;
}

/** Calls `onWarning`, or `process.emitWarning` if the caller gave no listener. */
export function warn({ onWarning }: WarningOptions, message: string): void {
  if (typeof onWarning === 'function') onWarning(message);
  else process.emitWarning(message, 'OvermountWarning');
}
