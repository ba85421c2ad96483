// The conformance tests of lazy pulls, at a length that CI has no time for.
globalThis.isThorough = true;
await import('../drivers/conformance/lazy.test.js');
