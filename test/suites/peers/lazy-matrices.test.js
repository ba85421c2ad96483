// The tests of indexed images and of partial and lazy pulls, with the cases that CI has no time for.
import { describe } from 'vitest';

globalThis.wantsEveryCase = true;
describe('indexing', () => import('../../transports/copy/indexed.test.js'));
describe('partial pulls', () => import('../../transports/lazy/partial.test.js'));
describe('lazy pulls', () => import('../../transports/lazy/lazy.test.js'));
describe('conformance', () => import('../../drivers/conformance-lazy.test.js'));
