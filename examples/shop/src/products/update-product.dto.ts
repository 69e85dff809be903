import { Matches } from 'class-validator';

export class UpdateProductDto {
  @Matches(/^\d{1,8}\.\d\d$/, { message: 'price must be text such as "4.50"' })
  price: string;
}
