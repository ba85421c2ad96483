import { CONFORMANCE, runSuites } from './support/suites.js';

runSuites('zfs', CONFORMANCE);
