// Import this first, and the library follows its rules for Windows.
import { loadAs } from './load-as.js';

loadAs('win32');
