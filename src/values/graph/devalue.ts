// devalue ships as ESM only, which Jest cannot require. The CommonJS build inlines it here.
export { stringify, unflatten } from 'devalue';
