// Import this first, and the library follows its rules for macOS.
import { loadAs } from './pretend.js';

loadAs('darwin');
